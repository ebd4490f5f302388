"""What the problems of all equations share: settings, changes, reports and public methods."""
