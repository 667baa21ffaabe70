"""Files, topologies, selections and periodic boxes."""
