"""The recurrence, `solve`, and the methods that FSD is compared with."""
