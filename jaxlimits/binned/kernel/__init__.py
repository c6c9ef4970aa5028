"""A workspace as arrays, and the rates and derivatives that a fit computes from them."""
