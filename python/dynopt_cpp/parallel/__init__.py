"""Many solves of one problem, on threads, processes or a cluster."""
