"""Files as users save them. No request passes through here."""
