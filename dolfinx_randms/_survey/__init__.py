"""Many sources read by many sensors: their loads, their responses, and the fields behind those."""
