"""The scan and its signal model: gradients, responses, design and noise."""
