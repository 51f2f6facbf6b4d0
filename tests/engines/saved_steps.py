class EveryStep:
    def __init__(self, start=None):
        self.start, self.states = start, []

    def load(self):
        return self.start

    def due(self):
        return True

    def save(self, state):
        self.states.append({name: array.copy() for name, array in state.items()})
