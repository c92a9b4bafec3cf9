"""What is measured from a scan before it is fitted, each thing once."""
