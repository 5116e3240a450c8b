"""ydCTP: replacements for CTP's two libraries, so that an unchanged CTP program can trade here.

`pipe.c` is the library that the program loads. It passes calls as bytes to a Python process, where
`host` gives them names and fields from the tables in `abi`. `trader` and `market_data` serve them.
"""
