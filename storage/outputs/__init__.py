"""Who may write a path, and how an output takes its name: workspaces, locks and receipts."""
