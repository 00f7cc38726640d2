"""Key providers, one to a file, and the keyring that routes to them."""
