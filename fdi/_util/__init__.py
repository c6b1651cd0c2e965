"""Small tools that know nothing of fault detection."""
