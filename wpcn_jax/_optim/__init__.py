"""The numerical methods, each written once. Nothing here knows a radio formula."""
