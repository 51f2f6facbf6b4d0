from tests.flows.days.archive import archive, archive_with_maps  # noqa: F401
