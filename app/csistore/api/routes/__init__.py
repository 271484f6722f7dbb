"""Routes. They parse, call and answer."""
