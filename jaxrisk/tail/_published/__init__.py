"""The recursions of Bardou, Frikha and Pagès (2008), as published."""
