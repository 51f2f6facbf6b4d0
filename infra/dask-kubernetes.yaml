# A cluster for the Dask Kubernetes operator. Push the image of infra/Dockerfile and name it here.
# Pods reach it with --scheduler tcp://spatial-core-scheduler:8786; nothing is exposed outside the
# cluster. The workers read the root, so use S3 and put its credentials in the Secret `archive`.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: spatial-core
spec:
  worker:
    replicas: 8
    spec:
      containers:
        - name: worker
          image: &image registry.example/spatial-core
          args:
            - dask
            - worker
            - --name=$(DASK_WORKER_NAME)
            - --nthreads=1
            # As in `limits`. Dask's default is that divided by the number of the node's cores.
            - --memory-limit=4GiB
            - --no-dashboard
          envFrom:
            - secretRef: {name: archive}
          resources:
            requests: {cpu: "1", memory: 4Gi}
            limits: {memory: 4Gi}
  scheduler:
    spec:
      containers:
        - name: scheduler
          image: *image
          args: [dask, scheduler]
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          readinessProbe:
            httpGet: {port: http-dashboard, path: /health}
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: spatial-core
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
        - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
