"""Error control: refinement, element placement and switches."""
