"""Design points, and the estimators that rest on them: FORM, SORM and MSR."""
