"""The linear programs that each scenario solves once the plan is fixed."""
