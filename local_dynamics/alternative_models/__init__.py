"""Published models that are independent of TRITON."""
