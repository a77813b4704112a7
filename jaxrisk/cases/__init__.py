"""The papers' models, with their exact figures where those are known."""
