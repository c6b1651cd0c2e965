"""One generator, one rule and one diagnosis, with the alarm between them."""
