"""The energy: operators, fidelities and penalties, and how users add their own."""
