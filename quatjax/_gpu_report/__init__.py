"""`quatjax gpu-report`, which checks and times the engine on a real device."""
