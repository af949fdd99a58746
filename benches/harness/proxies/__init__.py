"""The proxies under test, one module each."""
