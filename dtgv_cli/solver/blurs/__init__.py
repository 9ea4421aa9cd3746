"""The kinds of blur that have an exact inverse. model/blur.py says what every blur must do."""
