"""Structures written as a user would write them: no `prepare`, and no setting changed."""

from suite import frames, trusses

STRUCTURES = {build.__name__: build for module in (trusses, frames) for build in module.ALL}
