"""Two products in, an aligned pair out: blocks of coordinates that know how P and Q differ."""
