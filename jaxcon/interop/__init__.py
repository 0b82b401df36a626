"""Bridges to other libraries. The core imports none of them."""
