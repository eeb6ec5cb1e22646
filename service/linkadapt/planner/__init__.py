"""Plans a whole slot: who shares which PRBs, with which detector. See docs/planning.md."""
