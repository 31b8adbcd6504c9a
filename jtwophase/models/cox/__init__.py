"""Cox's proportional hazards model: its formula, its partial likelihood and its baseline hazard."""
