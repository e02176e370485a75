from tests.files.reading import read  # noqa: F401  (a fixture)
