"""The time index: how it is read, checked and continued."""
