"""Grid formats that other libraries convert, with checks of what those leave out."""
