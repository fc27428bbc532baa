"""Finding and loading users' policies, learners and handlers."""
