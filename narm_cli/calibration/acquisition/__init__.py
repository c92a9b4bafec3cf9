"""One model of the acquisition: poses, gains and weights. `correct` is the entry point."""
