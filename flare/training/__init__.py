"""The LightningModule, its phases and their losses."""
