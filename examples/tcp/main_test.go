package main

func Example() {
	main()
	// Output:
	// server 0: ONE
	// server 1: TWO
	// server 2: THREE
	// server 2: BYE
	// server 2: AGAIN
	// 4 dials, 1 evicted, 1 found dead
}
