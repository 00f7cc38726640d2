"""The ways an object can be stored, behind one interface: `base.Protection`."""
