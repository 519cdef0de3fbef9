package dialertest

// PasswordPart matches any of the words in OddPasswords.
const PasswordPart = "1234|head|mid|tail"

// OddPasswords yields passwords with the signs that separate the parts of a connection string.
func OddPasswords(yield func(string) bool) {
	const signs = "@/:?#&=;,[( %"
	for _, head := range []string{"head", "1234"} {
		for _, first := range signs {
			for _, second := range signs {
				if !yield(head + string(first) + "mid" + string(second) + "tail") {
					return
				}
			}
		}
	}
}
