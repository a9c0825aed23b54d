"""Where two products differ: the numbers, then text, HTML and plots of them."""
