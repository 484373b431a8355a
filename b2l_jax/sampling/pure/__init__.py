"""Components as pytrees, with pure functions that users and exchange compose."""
