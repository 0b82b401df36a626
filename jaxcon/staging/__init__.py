"""Python functions turned into data, so that they can be cached, batched and differentiated."""
