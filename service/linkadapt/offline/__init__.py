"""What builds and checks a bundle. Needs the `offline` extra; serving never imports it."""
