"""The speckle filters that several detectors use, and what complex images need first."""
