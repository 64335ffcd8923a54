"""The methods. Each supplies one cycle; the loop around it is in `fem_imf.tasks.search`."""
