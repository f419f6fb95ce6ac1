"""The self-check of an installation, which ``wpcn check`` runs."""
