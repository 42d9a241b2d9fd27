"""The work of each public function, and the steps that they share."""
