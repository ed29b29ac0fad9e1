"""Where a case takes place: its mesh on the ranks, with materials, selections and values for nodes and elements."""
