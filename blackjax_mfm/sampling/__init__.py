"""`sample` and all that it does on the host: drawing, checking, saving and reporting."""
