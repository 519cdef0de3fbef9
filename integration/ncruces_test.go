//go:build ncruces

package integration

import _ "github.com/ncruces/go-sqlite3/driver"

// This driver takes the same name as mattn's unless the linker gives it another, as make test does. That is what the tag is for.
func init() { compared["ncruces"] = sqliteDriver("ncruces") }
