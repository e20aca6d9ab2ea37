"""The manual's table of what cannot be combined is the package's own."""

from docs.refusals import PAGE, updated_page


def test_the_table_is_up_to_date():
    assert PAGE.read_text() == updated_page(), "Run python docs/refusals.py."
