"""The neural detectors and their networks.

The numbers that scale or bound a network's inputs and outputs are part of the stored models, whose
weights were trained with them. Changing one changes what every model file means.
"""
