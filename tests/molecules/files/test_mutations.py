import pytest

from tests.molecules.files import mutations


@pytest.mark.parametrize(
    ("name", "count"), [("pdb", 300), ("cif", 300), ("psf", 900), ("selection", 3000)]
)
def test_random_changes_are_read_right_or_refused(name, count):
    found = mutations.outcomes(name, count)
    assert found["compared"] > 20 and found["refused"] > 20
