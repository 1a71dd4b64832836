"""Vector fields as data: text or a traced function becomes a `Program`, which is differentiated and compiled."""
