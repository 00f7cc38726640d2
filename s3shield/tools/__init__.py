"""The operator's commands. Each talks to the store and the key providers, never to a proxy."""
