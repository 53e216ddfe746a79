"""The public functions, which validate their arguments and call the workflows. `kelpcast` exports them."""
