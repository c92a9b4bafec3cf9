"""The paper's methods, as published."""
