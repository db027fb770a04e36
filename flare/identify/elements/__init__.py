"""Physical elements, such as a dead zone or dry friction, and the one grower that attaches them to any body."""
